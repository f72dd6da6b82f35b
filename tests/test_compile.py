"""``optimize`` as one graph. Compiling is slow, so most cases only run the steps that a graph would hold."""

import pytest
import torch
from helpers import KINDS, calibration_for, eye, normal, problem, zeros
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gaussadv import Advice, LowRank, Trust, TrustedAdvice
from torch_gaussadv.common.tracing import recording
from torch_gaussadv.functional import project_l1_ball
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import MLPPredictor

SHAPES = [(1, 1), (1, 6), (2, 2), (2, 6), (3, 6), (10, 6), (45, 6), (600, 6), (60, 3), (20, 24), (4, 64), (9, 64)]
# Each calls for a step that other rows skip.
SPOILERS = {
    "gaussian": lambda rows: rows,
    "ties": lambda rows: (rows - 0.8).relu(),
    "copies": lambda rows: rows[torch.arange(len(rows)) // 3],
    "constant": lambda rows: 0 * rows + 1,
    "equal columns": lambda rows: rows[:, torch.arange(rows.shape[1]) // 2],
    "chain": lambda rows: rows.cumsum(-1),
    "sparse errors": lambda rows: rows + 2 * (torch.arange(rows.shape[1]) % 3 == 0),
}
FORMS = {
    "matrix": Advice,
    "trusted": lambda mean, matrix: TrustedAdvice(mean, matrix, Trust(5.0, 20.0)),
    "uncertain": lambda mean, matrix: TrustedAdvice(mean, matrix, uncertainty=mean.square()),
    "low rank": lambda mean, matrix: Advice(mean, LowRank(matrix[..., :2], matrix.diagonal(dim1=-2, dim2=-1))),
    "calibrated": lambda mean, matrix: calibration_for()(Advice(mean, matrix)),
}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names += [] if func.is_view else [func.name().removeprefix("aten::")]
        return func(*args, **(kwargs or {}))


def step_of(kind, form, **options):
    module = estimator_for(kind, validate=False, **options)

    def step(rows, mean, matrix):
        result = module.optimize(rows, FORMS[form](mean, matrix))
        covariance = result.covariance
        if form == "low rank" and isinstance(covariance, LowRank):
            covariance = covariance.dense()
        return [result.mean] if covariance is None else [result.mean, covariance]

    return step


def with_gradients(step, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    results = step(*inputs)
    loss = sum((x * normal(*x.shape, seed=5)).sum() for x in results)
    return results, torch.autograd.grad(loss, inputs, materialize_grads=True)


@settings(max_examples=60)
@given(*map(st.sampled_from, (KINDS, list(FORMS), SHAPES, list(SPOILERS))), st.integers(0, 10**6))
def test_the_steps_that_a_graph_always_runs_change_nothing_and_read_nothing(kind, form, shape, spoiler, seed):
    n, dim = shape[0], 6 if form == "calibrated" else shape[1]
    rows, advice = problem(2, n=n, dim=dim, seed=seed)
    rows[0] = SPOILERS[spoiler](rows[0].clone())
    step = step_of(kind, form)
    expected = with_gradients(step, rows, *advice)
    with recording(), Operators() as seen:
        found = with_gradients(step, rows, *advice)
    assert_close(found, expected, atol=1e-5, rtol=1e-5)
    assert not {"_local_scalar_dense", "nonzero", "equal"} & set(seen.names)


def test_the_diagonal_method_is_one_graph():
    step, (rows, advice) = step_of("joint", "low rank", method="diagonal"), problem(2)
    assert_close(with_gradients(compiled(step), rows, *advice), with_gradients(step, rows, *advice))


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-9, 0.5, 3.0, 100.0]))
def test_a_graphs_projection_is_newtons(seed, radius):
    x = (normal(4, 9, seed=seed) * torch.tensor([[1e-3], [1], [1], [1e6]])).round(decimals=1)
    with recording():
        found = project_l1_ball(x, radius)
    assert_close(found, project_l1_ball(x, radius), atol=1e-12, rtol=1e-9)


@pytest.mark.parametrize(("kind", "most"), [("mean", 100), ("joint", 900)])
def test_an_eager_call_dispatches_few_operators(kind, most):
    module, (rows, advice) = estimator_for(kind, validate=False), problem(6, n=30, dim=12)
    rows, advice = rows.float(), advice.to(torch.float32)
    with Operators() as seen:
        module.optimize(rows, advice)
    assert len(seen.names) <= most


def compiled(function, backend="aot_eager", **options):
    torch.compiler.reset()
    return torch.compile(function, backend=backend, fullgraph=True, **options)


@pytest.mark.parametrize(
    ("kind", "form", "backend"),
    [
        ("mean", "uncertain", "aot_eager"),
        ("covariance", "trusted", "eager"),
        ("joint", "matrix", "aot_eager"),
        ("joint", "calibrated", "aot_eager"),
    ],
)
def test_optimize_is_one_graph_forward_and_backward(kind, form, backend):
    step, (rows, advice) = step_of(kind, form), problem(2, dim=6)
    calibration = calibration_for()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FORMS, "calibrated", lambda *pair: calibration(Advice(*pair)))
        graph = compiled(step, backend)
        for spoiler in ("gaussian", "copies", "ties", "chain"):
            inputs = torch.stack([SPOILERS[spoiler](rows[0]), rows[1]]), *advice
            assert_close(with_gradients(graph, *inputs), with_gradients(step, *inputs), atol=1e-6, rtol=1e-6)


def test_a_graph_concatenates_nothing_whose_memory_inductor_could_share():
    graphs, (rows, advice) = [], problem(2)
    compiled(
        estimator_for("joint", validate=False).optimize, lambda graph, inputs: graphs.append((graph, inputs)) or graph
    )(rows, advice)
    ((graph, inputs),) = graphs
    with Operators() as seen:
        graph(*inputs)
    assert "_linalg_eigh" in seen.names and not {"cat", "stack"} & set(seen.names)


@pytest.mark.parametrize("head", [None, "full"])
def test_a_predictor_is_part_of_the_graph(head):
    predictor, features, rows = MLPPredictor(3, 4, covariance=head).double(), normal(2, 3), normal(2, 5, 4)
    module = estimator_for("joint" if head else "mean", validate=False, method="diagonal" if head else "blend")

    def step(features):
        return module.optimize(rows, predictor(features)).mean

    assert_close(compiled(step, "eager")(features), step(features))


def test_a_graph_returns_a_low_rank_for_wide_rows():
    module, rows = estimator_for("joint", validate=False), normal(2, 4, 64)
    advice = Advice(zeros(64), LowRank(normal(64, 2), zeros(64) + 1))
    assert_close(
        vars(compiled(module.optimize, "eager")(rows, advice).covariance),
        vars(module.optimize(rows, advice).covariance),
    )


@pytest.mark.parametrize("kind", ["mean", "joint"])
def test_one_graph_serves_every_batch_size(kind):
    graphs, step = [], step_of(kind, "matrix")
    graph = compiled(step, lambda graph, _: graphs.append(graph) or graph, dynamic=True)
    for count in (7, 9, 11):
        rows, advice = problem(count)
        assert_close(graph(rows, *advice), step(rows, *advice))
    assert len(graphs) == 1


def test_a_graph_follows_numbers_that_change():
    def step(module, trust):
        return module.optimize(rows, zeros(4), trust=Trust(trust, trust)).mean

    graph, rows = compiled(step, "eager"), normal(3, 10, 4)
    for delta, trust in ((0.05, 1.0), (0.01, 20.0), (0.01, 3)):
        module = estimator_for("mean", validate=False, delta=delta)
        assert_close(graph(module, trust), step(module, trust))


@pytest.mark.parametrize(
    "options",
    [{}, {"covariance": 2.0}, {"covariance": 2 * eye(8)}, {"method": "lasso", "radius": torch.tensor(0.5)}],
)
def test_a_compiled_mean_serves_other_shapes(options):
    module = estimator_for("mean", validate=False, **options)
    graph = compiled(module.optimize)
    for shape in [(2, 30, 8), (5, 30, 8), (3, 13, 8)]:
        assert_close(graph(normal(*shape), zeros(8)), module.optimize(normal(*shape), zeros(8)))
