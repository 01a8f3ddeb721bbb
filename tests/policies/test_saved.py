import numpy as np
import pytest
import torch
from torch.testing import assert_close

from mixedac_pl.errors import InputError
from mixedac_pl.policies import EpsilonGreedy, attach_target, parse_target
from mixedac_pl.policies.saved import as_function
from mixedac_pl.policies.specs import split_name
from mixedac_pl.policies.targets import describe_target

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Softmax(-1)).eval().requires_grad_(False)


@pytest.fixture
def agrees(make_log, network):
    def check(target, expected=lambda probs: probs):
        log = make_log()
        assert_close(attach_target(log, target)[0].target_probs.float(), expected(network(log.state.float())))

    return check


def greedy(probs):
    return 0.1 + 0.8 * (probs > 0.5)


@pytest.mark.parametrize("batch", [1, 16, "any"])
def test_an_onnx_model_of_any_batch_size(batch, network, agrees, tmp_path):
    pytest.importorskip("onnxruntime")
    helper = pytest.importorskip("onnx.helper")
    from onnx.numpy_helper import from_array

    def save(*outputs):
        nodes = [helper.make_node("Gemm", ["x", "w", "b"], ["q"], transB=1), helper.make_node("Softmax", ["q"], ["p"])]
        ends = [
            [helper.make_tensor_value_info(name, 1, [batch, width]) for name in names]
            for names, width in (("x", 3), (outputs, 2))
        ]
        weights = [from_array(one.numpy(), name) for one, name in zip(network.parameters(), "wb", strict=True)]
        graph, opset = helper.make_graph(nodes, "policy", *ends, weights), helper.make_opsetid("", 13)
        path = tmp_path / f"{len(outputs)}.onnx"
        path.write_bytes(helper.make_model(graph, opset_imports=[opset], ir_version=8).SerializeToString())
        return path

    for target in (one := save("p"), str(one), parse_target(str(one)), parse_target(f"{save('q', 'p')},output=p")):
        agrees(target)
    assert describe_target(str(one)) == str(one)
    agrees(parse_target(split_name(f"{save('q', 'p')},output=q,epsilon=0.2")[1]), greedy)
    with pytest.raises(InputError, match="outputs 'q', 'p'"):
        parse_target(str(save("q", "p")))


@pytest.mark.parametrize("shapes", [None, ({0: torch.export.Dim("rows")},)])
def test_an_exported_program_its_module_and_its_file(shapes, network, agrees, tmp_path):
    program = torch.export.export(network, (torch.zeros(9, 3),), dynamic_shapes=shapes)
    torch.export.save(program, tmp_path / "policy.pt2")
    for target in (program, program.module(), parse_target(str(tmp_path / "policy.pt2"))):
        agrees(target)
    agrees(EpsilonGreedy(program, 0.2), greedy)


def test_frozen_torchscript_and_its_file(network, agrees, tmp_path):
    agrees(frozen := torch.jit.freeze(torch.jit.script(network)))
    frozen.save(tmp_path / "policy.pt")
    agrees(parse_target(str(tmp_path / "policy.pt")))
    torch.save(network.state_dict(), tmp_path / "weights.pt")
    with pytest.raises(InputError, match=r"FILE\.py:NAME"):
        parse_target(str(tmp_path / "weights.pt"))


def test_a_function_that_takes_only_float32_numpy(network, agrees):
    def policy(rows):
        assert (type(rows), rows.dtype) == (np.ndarray, np.float32)
        return network(torch.from_numpy(rows)).numpy()

    agrees(policy)


def test_a_d3rlpy_algorithm_takes_the_actions_that_it_predicts(make_log):
    d3rlpy = pytest.importorskip("d3rlpy")
    (algorithm := d3rlpy.algos.DiscreteCQLConfig().create()).create_impl((3,), 2)
    log = make_log()
    chosen = attach_target(log, algorithm)[0].target_probs.argmax(1)
    assert chosen.tolist() == algorithm.predict(log.state.float().numpy()).tolist()


@pytest.mark.parametrize("labels", [("0", "1"), None])
@pytest.mark.parametrize("name", ["polcy.onnx", "models/actor.safetensors"])
def test_the_name_of_a_file_that_is_not_there_is_no_action(name, labels, make_log):
    for target in (lambda: name, lambda: parse_target(name)):
        with pytest.raises(InputError, match=r"no (such )?file"):
            attach_target(make_log(labels), target())


def test_an_action_may_be_called_like_a_file(make_log):
    for target in ("b.onnx", parse_target("always:b.onnx")):
        assert attach_target(make_log(("a.onnx", "b.onnx")), target)[0].target_probs[0].tolist() == [0, 1]


def test_an_export_with_a_largest_batch_takes_more_states():
    net, state = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Softmax(-1)), torch.linspace(-1, 1, 30)[:, None]
    program = torch.export.export(net, (state[:4],), dynamic_shapes=({0: torch.export.Dim("batch", max=8)},))
    with torch.no_grad():
        assert_close(torch.as_tensor(as_function(program)(state)), net(state))
