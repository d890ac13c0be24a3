from posl_schemas.files import atomic_path


def test_two_writers_in_one_process_leave_one_whole_file(tmp_path):
    with atomic_path(path := tmp_path / "state") as first, first.open("wb", buffering=0) as file:
        file.write(b"first")
        with atomic_path(path) as second:
            second.write_bytes(b"the second")
        file.write(b" and last")
        assert path.read_bytes() == b"the second"
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"first and last", [path])
