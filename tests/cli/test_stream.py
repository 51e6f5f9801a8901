"""Whenever a command dies or loses its reader, its files lose nothing."""

import errno
import io
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import jaxpf as pf
from jaxpf.cli import journal, messages, startup
from jaxpf.cli.main import main

pytestmark = pytest.mark.usefixtures("quick_compiling")

ROWS = ["1,0.5\n", "2,-1\n", "4,2\n"]
STREAM = "stream ar1 - --time t --param phi=0.6 --gaps fill --particles 20 --checkpoint live.zip"
COMMAND = [sys.executable, "-c", "from jaxpf.cli.main import main; main()"]
OUT = Path("out.csv")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    monkeypatch.chdir(tmp_path / "run")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(startup, "prepare", lambda: None)


def invoke(words, text=None):
    return CliRunner().invoke(main, words.split(), text)


def stream(rows=ROWS, status=0, header="t,y\n"):
    result = invoke(f"{STREAM} --out {OUT}", header + "".join(rows))
    assert result.exit_code == status, result.stderr
    return result


@pytest.fixture
def unbroken():
    stream()
    table = OUT.read_bytes()
    assert [line.split(b",")[0] for line in table.splitlines()] == [b"time", b"1.0", b"2.0", b"4.0"]
    for path in Path().iterdir():
        path.unlink()
    return table


def test_a_death_at_each_point_of_the_writes_loses_and_repeats_no_row(unbroken, tmp_path, monkeypatch):
    remains = []

    def copying_the_folder(call):
        def watched(*arguments):
            remains.append(shutil.copytree(".", tmp_path / str(len(remains))))
            call(*arguments)
            remains.append(shutil.copytree(".", tmp_path / str(len(remains))))

        return watched

    OUT.write_text("the table of another run\n")
    with monkeypatch.context() as patch:
        for name in ("fsync", "replace"):
            patch.setattr(os, name, copying_the_folder(getattr(os, name)))
        stream()
    # For each row: the checkpoint, its name, its folder, and the table.
    assert len(remains) >= 2 * 4 * len(ROWS)
    for folder in remains:
        monkeypatch.chdir(folder)
        stream()
        assert OUT.read_bytes() == unbroken
        assert sorted(os.listdir()) == ["live.zip", "out.csv"]


def die_writing(monkeypatch, rows, keep):
    """The disk fills during the last of the rows, leaving ``keep`` of its bytes."""
    write, entries = journal.write, []

    def failing(path, entry):
        entries.append(entry)
        if len(entries) < len(rows):
            return write(path, entry)
        with path.open("ab") as file:
            file.write(keep(entry["text"].encode()))
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    with monkeypatch.context() as patch:
        patch.setattr(journal, "write", failing)
        assert "out.csv: No space" in stream(rows, status=1).stderr


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    "keep", [lambda text: b"", lambda text: text[:9], lambda text: text[:-1], lambda text: bytes(len(text))]
)
def test_a_torn_row_is_completed_though_it_is_never_sent_again(count, keep, unbroken, monkeypatch):
    die_writing(monkeypatch, ROWS[:count], keep)
    stream(ROWS[count:])
    assert OUT.read_bytes() == unbroken


def test_an_older_checkpoint_repeats_no_row(unbroken):
    stream(ROWS[:1])
    backup = Path("live.zip").read_bytes()
    stream(ROWS[:2])
    Path("live.zip").write_bytes(backup)
    stream()
    assert OUT.read_bytes() == unbroken


def test_a_table_that_was_moved_away_is_begun_again(unbroken):
    header, *lines = unbroken.splitlines(keepends=True)
    stream(ROWS[:1])
    OUT.unlink()
    stream()
    assert OUT.read_bytes() == b"".join([header, *lines[1:]])


def test_a_table_that_was_changed_after_a_death_is_kept_and_the_row_is_told(unbroken, monkeypatch):
    lines = unbroken.decode().splitlines(keepends=True)
    die_writing(monkeypatch, ROWS[:2], lambda text: b"")
    OUT.write_text("notes")
    assert lines[2] in stream().stderr
    assert OUT.read_text() == f"notes\n{lines[3]}"


def test_a_bad_first_row_leaves_an_earlier_table():
    OUT.write_text("earlier")
    assert invoke(f"{STREAM} --t0 5 --out {OUT}", "t,y\n1,0\n").exit_code == 1
    assert OUT.read_text() == "earlier"


def test_a_stream_does_not_resume_on_another_series_of_the_file():
    def run(place):
        words = [*STREAM.split(), "--checkpoint", "live.zip", "--where", f"place={place}"]
        return CliRunner().invoke(main, words, input="t,place,y\n1,north,0.5\n1,south,0.1\n2,south,0.2\n")

    assert run("north").exit_code == 0
    refused = run("south")
    assert refused.exit_code == 1
    assert "place=north" in refused.stderr


@pytest.mark.filterwarnings("default::jaxpf.DataWarning")
def test_a_resumed_stream_warns_of_another_column():
    stream(ROWS[:1])
    assert "['deaths'], but were ['y']" in stream(header="t,deaths\n").stderr


@pytest.fixture(params=[errno.EPIPE, errno.EINVAL], ids=["unix", "windows"])
def closed_output(request, monkeypatch):
    echo = click.echo

    def failing(text, err=False):
        if not err:
            raise OSError(request.param, "The reader has gone")
        echo(text, err=True)

    monkeypatch.setattr(click, "echo", failing)


def test_a_closed_pipe_loses_no_row(unbroken, closed_output):
    for row in ROWS:
        assert f"stops at {row[0]}" in stream().stderr
    assert OUT.read_bytes() == unbroken


def test_a_closed_pipe_loses_no_other_commands_table(closed_output):
    result = CliRunner().invoke(
        main, ["simulate", "ar1", "--param", "phi=0.6", "--length", "3", "--out", "out.csv"]
    )
    assert result.exit_code == 0
    assert len(OUT.read_text().splitlines()) == 4


def test_ctrl_c_waits_until_the_row_is_saved_written_and_answered(unbroken, monkeypatch):
    save = pf.OnlineFilter.save
    monkeypatch.setattr(
        pf.OnlineFilter, "save", lambda *given: (signal.raise_signal(signal.SIGINT), save(*given))
    )
    assert stream(status=1).stdout.startswith("1  log_likelihood")
    assert OUT.read_bytes().splitlines() == unbroken.splitlines()[:2]


def test_a_letter_that_the_code_page_lacks_is_escaped(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", pipe)
    messages.show("Łódź")
    assert pipe.buffer.getvalue().strip() == "\\u0141ód\\u017a".encode("cp1252")


def test_another_name_for_the_data_is_not_overwritten():
    Path("data.csv").write_text("y\n1\n")
    os.link("data.csv", "other.csv")
    assert (
        "overwritten" in CliRunner().invoke(main, ["filter", "ar1", "data.csv", "--out", "other.csv"]).stderr
    )


@pytest.mark.slow
def test_a_table_may_go_to_standard_output():
    words = [*COMMAND, *f"{STREAM} --out /dev/stdout".split()]
    done = subprocess.run(words, input="t,y\n" + "".join(ROWS), capture_output=True, text=True, check=True)
    table = [line.split(",")[0] for line in done.stdout.splitlines() if "," in line]
    assert table == ["time", "1.0", "2.0", "4.0"]
