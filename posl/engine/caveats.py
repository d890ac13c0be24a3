"""What lets a run succeed and yet give less than its user expects, in words."""

from collections.abc import Iterator, Mapping

from posl_models.pooled.model import SUBJECT_HASHES, PooledModel, contents_of, subject_hash

REJECT_CAUSES = {
    "late": "a later step had already begun",
    "conflict": "the subject already had another value for that signal and time, or two sources share its id",
    "wild_clock": "after a gap of over `jump_steps`, no next sample confirmed the time, as at the end of a file",
    "too_many_subjects": "`max_subjects` was reached",
}


def trained_on(model: PooledModel, times: Mapping[str, int]) -> Iterator[str]:
    """`times` are when each subject's forecasts begin. After the model's training ends, they are a fair test.

    The model knows its subjects by short hashes, so a few of very many match by chance.
    """
    known, until = set(contents_of(model).stays.tolist()), contents_of(model).until
    early = [subject for subject, time in times.items() if until is None or time < until]
    count = sum(subject_hash(subject) in known for subject in early)
    if count > 5 * len(early) * len(known) / SUBJECT_HASHES:
        when = "at times that it does not record" if until is None else "and times from before that training ends"
        yield (
            f"{count:,} of the {len(times):,} subject(s) have the id of one that the model was trained on, {when}; "
            "if these are the same recordings, the errors will look smaller than they are"
        )
