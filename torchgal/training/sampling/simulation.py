"""``simulate``: the tensor of decisions, for a training loop of one's own."""

from torch import Tensor

from torchgal import basis as rules
from torchgal import buffers
from torchgal.basis import Basis, Strategies
from torchgal.errors import InputError, check_count
from torchgal.gradients import with_autograd
from torchgal.scenarios import Batch, Seen, Source, check_source, derive_seed, enumerated, stream
from torchgal.training.sampling.memory import check_memory
from torchgal.training.sampling.sample import gather


@with_autograd
def simulate(
    basis: Strategies | Basis | list[Strategies], source: Source, *, scenarios: int = 2**13, seed: int = 0
) -> tuple[Tensor, Seen]:
    """Return the decisions of ``basis``, (scenarios, strategies, dates, ...), and the path that they were taken on.

    Each variable of the path is (scenarios, dates, ...), and ``path.probability`` is (scenarios,). A process gives the
    Sobol points on which ``train`` starts for the same ``seed``. Fixed scenarios, and all paths of a small finite law,
    are used whatever ``scenarios`` says.
    """
    basis, source = Basis(basis), enumerated(check_source(source))
    if not len(basis):
        raise InputError("the basis is empty; give some rules")
    seed = derive_seed(check_count("seed", seed, least=0), "training", 0)
    drawn = stream(source, check_count("scenarios", scenarios), seed, sobol=True)
    probe = drawn.take(0, min(drawn.count, 16))
    rules.check_basis(basis, source, probe)
    one = rules.simulate(basis, probe[:1])
    each = one.numel() + sum(value[:, 0].numel() for value in probe.values.values())
    check_memory(f"{drawn.count:,} scenarios of {len(basis):,} strategies", drawn.count * each)
    batch, at = gather(drawn, range(drawn.count)), 0
    decisions = buffers.empty(one, (*one.shape[:2], drawn.count, *one.shape[3:]))
    for piece in rules.pieces(batch, len(basis), one.shape[3:].numel()):
        rules.simulate(basis, piece, out=decisions[:, :, at : at + len(piece)])
        at += len(piece)
    rules.check_finite(decisions, basis.names, batch)
    return decisions.transpose(0, 2), _path(batch)


def _path(batch: Batch) -> Seen:
    path = batch.path
    if "probability" in list(path):
        raise InputError('a variable named "probability" would hide the scenarios\' own probabilities; rename it')
    return Seen({name: path[name] for name in path} | {"probability": batch.log_weights().softmax(dim=0)})
