"""`posl explain`, on what the two roles published for a subject with a threshold of its own."""

import msgspec

import posl
from agents.kafka_tools import read, write
from agents.test_method_on_kafka import work_until
from posl.cli import main
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import send_observations
from streams import at, series

VALUES = [*[95, 96, 94] * 10, *range(93, 70, -2), 71, 70, 71]


def test_it_tells_of_any_step(clients, topics, brokers, tmp_path, capsys):
    config = tmp_path / "settings.toml"
    config.write_text(f'threshold_by = "goal"\ntimezone = "Europe/Paris"\n[kafka]\ntopic_prefix = "{topics.prefix}"\n')
    settings, events = posl.load_settings(config), []
    observations = [at(0, baseline={"goal": 80, "location": "ICU/\x1b[2J"}), *series(VALUES), *series([80], "b")]
    expected = posl.Forecaster(None, settings, on_warning=events.append).observe_many(observations)
    send_observations(clients, topics, observations)
    work_until(len(expected), settings, None, clients, topics, tmp_path)
    published = sorted(each.value() for each in read(clients, topics.forecasts))
    assert published == sorted(map(msgspec.json.encode, expected))
    silence = msgspec.structs.replace(events[-1], time=expected[-2].time, kind="no_signal", cause="silent", why=None)
    strays = [b"not a record", msgspec.json.encode(events[0]), msgspec.json.encode(silence)]
    write(clients, [Outgoing(topics.warnings.name, b"a", each) for each in strays])

    def explain(*words, code=0):
        assert main(["explain", *words, f"--brokers={brokers}", f"--config={config}"]) == code
        return " ".join("".join(capsys.readouterr()).split())

    raised = events[0]
    then = explain("a", f"2021-01-01T01:{raised.step}:30")
    assert f"a in ICU/\\x1b[2J, at 2021-01-01 01:{raised.step}:00 CET (step {raised.step}) WARNING imminent" in then
    assert f"The risk of an episode is {raised.p_episode:.0%}. The threshold is 80." in then
    assert "first: map is heading steadily" in then and then.count("imminent raised.") == 1 and "ongoing" not in then
    assert " ".join(f"{value:.1f}" for value in VALUES[raised.step - 14 : raised.step + 1]) in then
    for name, candidate in expected[raised.step].horizons[0].candidates.items():
        assert f"{candidate.weight:.1%} {name} " in then
    assert f"Settings: {settings.id}, as given here" in then

    latest = explain("a")
    assert "days old by now" in latest and "WARNING no_signal: nothing has come" in latest
    assert "WARNING ongoing" in latest and "imminent cleared: replaced" in latest
    other = explain("b", "--horizon=9")
    assert "The threshold is 65, as the subject's own is missing" in other and "Those given here are" in other
    assert "holds no forecast for 'a' by that time" in explain("a", "2020-12-31T23:59Z", code=1)
