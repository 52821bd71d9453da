import numpy as np
import pytest
from scipy import stats

from pdeopt import InputError, Request
from pdeopt.models import Simulator
from pdeopt.uncertainty import Normal, Sample


def outcome(model, number=0, **request):
    solver = model.build()
    return solver.evaluate(Request(solver.space.start, Sample(number), **request))


def test_a_sample_fixes_the_inputs_and_the_generator_at_both_fidelities():
    def fine(x, a, b, c, rng):
        return a, b, c, rng.random()

    inputs = {"a": Normal(5, 1), "b": stats.uniform(2, 1), "c": 7.0}
    model = Simulator(
        fine, 0.0, inputs=inputs, low_function=lambda x, rng, **rest: fine(x, **rest, rng=rng)
    )
    values = np.array([outcome(model, number).values for number in range(200)])
    assert values.mean(axis=0) == pytest.approx([5, 2.5, 7, 0.5], abs=0.2)
    assert values.std(axis=0) == pytest.approx([1, 0.29, 0, 0.29], abs=0.12)
    assert np.array_equal(outcome(model, 3, level=1).values, values[3])


def test_the_function_may_spoil_its_argument():
    solver = Simulator(lambda x: np.add(x, 1, out=x).sum(), (1.0, 2.0)).build()
    solver.evaluate(Request(solver.space.start, Sample()))
    assert solver.space.start.tolist() == [1, 2]


def test_a_function_may_ask_whether_its_gradient_is_needed():
    model = Simulator(
        lambda x, need_gradient: (1.0, x if need_gradient else None), 3.0, gradient=True
    )
    assert outcome(model, gradient=False).gradients is None
    assert outcome(model).gradients == [3.0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Simulator(lambda x: 0, 0.0, inputs={"load": 1.0}), "unexpected keyword.*load"),
        (lambda: Simulator(lambda x, load: 0, 0.0), "missing.*load"),
        (
            lambda: Simulator(lambda x, a: 0, 0.0, inputs={"a": stats.multivariate_normal([0, 0])}),
            "one number",
        ),
        (lambda: Simulator(lambda x: 0, 0.0, constraints=("a", "a")), "names that differ"),
        (lambda: Simulator(lambda x: 0, (0.0, 0.0), (1, 2, 3)), "do not fit"),
        (lambda: Simulator(lambda x: 0, 0.0, 1.0, -1.0), "lower bound"),
        (lambda: outcome(Simulator(lambda x: None, 0.0)), "must return numbers, not None"),
        (lambda: outcome(Simulator(lambda x: 1.0, 0.0, gradient=True)), "a pair"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
