import json
import shutil

import pytest

from agents.open_folders import copy_as_a_kill_would
from posl_agents.state.store import Store


def test_a_folder_that_forgot_some_earlier_writes_is_not_trusted(tmp_path):
    """RocksDB opens a manifest that is cut short, and replays the newest log on what little it lists."""
    store, states = Store(tmp_path / "whole", "topic"), {offset: b"%8d" % offset for offset in (1, 2, 3)}
    for offset, state in states.items():
        store._db.flush()
        store.write({b"subject/%d" % offset: state}, offset)
    copy_as_a_kill_would(tmp_path / "whole", tmp_path / "crashed")
    store.close()
    [manifest] = (tmp_path / "crashed").glob("MANIFEST-*")
    content, offsets = manifest.read_bytes(), set()
    for size in [*range(0, len(content), 40), len(content)]:
        damaged = shutil.copytree(tmp_path / "crashed", tmp_path / str(size))
        (damaged / manifest.name).write_bytes(content[:size])
        store = Store(damaged, "topic")
        offsets.add(store.offset)
        assert all(store.get(b"subject/%d" % n) == states[n] for n in range(1, store.offset + 1)), size
        store.close()
    assert {0, 3} <= offsets


def test_a_large_write_that_is_cut_short_keeps_the_old_offset_and_can_be_repeated(tmp_path, caplog):
    class Interrupted(dict):
        def items(self):
            yield from list(super().items())[:300]
            raise KeyboardInterrupt

    changes = {b"subject/%d" % number: bytes([number % 256]) * 10_000 for number in range(600)}
    store = Store(tmp_path / "db", "id")
    store.write({b"checkpoint": b"old"}, 5)
    with pytest.raises(KeyboardInterrupt):
        store.write(Interrupted(changes), 700)
    for offset in 5, 700:
        store.close()
        store = Store(tmp_path / "db", "id")
        assert (store.offset, store.get(b"checkpoint"), store.get(b"subject/1")) == (offset, b"old", b"\1" * 10_000)
        store.write(changes, 700)
    assert all(store.get(key) == value for key, value in changes.items())
    assert "Rebuilding" not in caplog.text


@pytest.mark.parametrize(("is_flushed", "kept"), [(False, b"old"), (True, None)])
def test_a_kill_in_a_large_snapshot_leaves_the_one_before_or_nothing(tmp_path, monkeypatch, is_flushed, kept):
    def apply_and_copy(*args, **kwargs):
        apply(*args, **kwargs)
        if not (tmp_path / "killed").exists():
            if is_flushed:
                store._db.flush()
            copy_as_a_kill_would(tmp_path / "db", tmp_path / "killed")

    store = Store(tmp_path / "db", "id")
    store.save({b"subject/0": b"old", b"checkpoint": b"old"})
    apply = store._apply
    monkeypatch.setattr(store, "_apply", apply_and_copy)
    store.save({b"subject/%d" % number: bytes(10_000) for number in range(300)} | {b"checkpoint": b"new"})
    killed = Store(tmp_path / "killed", "id")
    assert (killed.get(b"subject/0"), killed.get(b"checkpoint"), killed.get(b"subject/1")) == (kept, kept, None)


def test_an_earlier_release_takes_a_folder_only_if_all_in_it_was_uploaded(tmp_path):
    def passes_their_check():
        offset = json.loads(store.get(b"source"))["offset"]
        return {key for key in store._db.keys() if key.startswith(b"link/")} == {b"link/0", b"link/%d" % offset}  # noqa: SIM118

    store = Store(tmp_path / "db", "id")
    for offset in 2, 4:
        store.save({b"subject/a": bytes(8), b"checkpoint": b"%d" % offset})
        assert not passes_their_check()
        store.upload(lambda changes, offset=offset: offset)
        assert passes_their_check()
