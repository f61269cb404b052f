"""`make bench` on a machine that lacks what some of its rows need."""

from speed import __main__ as bench
from speed import openstef
from speed.timing import Row


def test_a_missing_python_or_maven_is_named_and_the_other_rows_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("UV_PYTHON_DOWNLOADS", "never")
    absent = openstef.PEER._replace(folder=tmp_path / "peer", python_version="3.12.99")
    monkeypatch.setattr(openstef, "PEER", absent)
    monkeypatch.setitem(bench.BENCHMARKS, "last", lambda: [Row("a", "b", "c", "d", True)])
    bench.main(["openstef", "kafka", "last"])
    python, maven, last = capsys.readouterr().out.splitlines()[2:]
    assert "**Not run:** OpenSTEF needs Python 3.12" in python
    assert "**Not run:** it needs Maven" in maven
    assert last == "| a | b | c | d | yes |"
