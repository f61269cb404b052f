"""However steps are spread over state rows, they read as a plain dictionary of them would."""

from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.times import HOUR
from sunvane.ingest.step import Step
from sunvane.ingest.step_rows import StepRows
from sunvane.messages.context import LocalContext
from support.fleet import T0

ENDS = range(T0, T0 + 100 * HOUR, HOUR)
stretches = st.builds(lambda a, n: ENDS[a : a + n], st.integers(0, 99), st.integers(1, 50))
changes = st.tuples(st.sampled_from([1, 1, 300, None]), stretches)  # samples in a step, or deletion


def step(end, samples=1, power=1.0):
    return Step(end, {end - n: [power, 0, {}] for n in range(samples)})


@given(st.lists(changes, max_size=6), stretches)
def test_steps_read_back_as_last_put(history, asked):
    state, expected = LocalContext("hill"), {}
    for turn, (samples, ends) in enumerate(history):
        if samples:
            expected |= (new := {end: step(end, samples, float(turn)) for end in ends})
            StepRows(state, "hill", HOUR).put(new.values())
        else:
            expected = {end: kept for end, kept in expected.items() if end not in ends}
            StepRows(state, "hill", HOUR).delete(ends)
    rows = StepRows(state, "hill", HOUR)
    assert [rows.get(end) for end in ENDS] == [expected.get(end) for end in ENDS]
    assert rows.between(asked[0], asked[-1]) == [expected[e] for e in asked[:-1] if e in expected]
    rows.delete(expected)
    assert not state.scan("")


def test_a_backlog_takes_few_rows_and_a_later_reading_rewrites_none_of_them():
    state = LocalContext("hill")
    StepRows(state, "hill", HOUR).put(map(step, ENDS))
    assert len(backlog := set(state.scan(""))) < 10
    StepRows(state, "hill", HOUR).put([step(ENDS[50], power=2.0)])
    assert len(set(state.scan("")) - backlog) == 1
    assert backlog < set(state.scan(""))
