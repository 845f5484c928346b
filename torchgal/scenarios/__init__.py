"""Where scenarios come from: processes, tensors and simulators, and the streams that sample them."""

from torchgal.scenarios.batch import Batch, Seen, State, as_tensor, observe
from torchgal.scenarios.finite import Finite
from torchgal.scenarios.fixed import Scenarios
from torchgal.scenarios.garch import VEqCGARCH
from torchgal.scenarios.heston import Heston
from torchgal.scenarios.history import from_history, history_windows
from torchgal.scenarios.jumps import JumpDiffusion
from torchgal.scenarios.multi_factor import MultiFactor
from torchgal.scenarios.noise import derive_seed, generator
from torchgal.scenarios.prices import GBM, MeanReverting
from torchgal.scenarios.process import Process
from torchgal.scenarios.simulator import Simulator
from torchgal.scenarios.streams import Precision, Source, Stream, check_source, enumerated, stream

__all__ = [
    "GBM",
    "Batch",
    "Finite",
    "Heston",
    "JumpDiffusion",
    "MeanReverting",
    "MultiFactor",
    "Precision",
    "Process",
    "Scenarios",
    "Seen",
    "Simulator",
    "Source",
    "State",
    "Stream",
    "VEqCGARCH",
    "as_tensor",
    "check_source",
    "derive_seed",
    "enumerated",
    "from_history",
    "generator",
    "history_windows",
    "observe",
    "stream",
]
