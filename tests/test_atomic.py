import pytest

from cheap_ensemble.store import _atomic


def contents(folder):
    return {str(p.relative_to(folder)): p.is_dir() or p.read_text() for p in folder.rglob("*")}


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    _atomic.write_file(tmp_path / "a", b"old")
    with pytest.raises(KeyboardInterrupt), _atomic.replacing_file(tmp_path / "a") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "a").touch(mode=0o600)
    (tmp_path / "link").symlink_to("a")
    _atomic.write_file(tmp_path / "link", b"new")
    assert contents(tmp_path) == {"a": "new", "link": "new"}
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(_atomic, "_exchange", lambda first, second: False)
    for name in ("first", "second"):
        with _atomic.replacing_folder(tmp_path / "model") as draft:
            (draft / name).write_text(name)
    with pytest.raises(KeyboardInterrupt), _atomic.replacing_folder(tmp_path / "model") as draft:
        (draft / "third").touch()
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"model": True, "model/second": "second"}


def test_a_folder_does_not_replace_a_file(tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.raises(NotADirectoryError), _atomic.replacing_folder(tmp_path / "a"):
        pass
    assert contents(tmp_path) == {"a": "mine"}
