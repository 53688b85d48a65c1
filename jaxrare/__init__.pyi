from . import benchmarks as benchmarks
from . import estimators as estimators
from . import inputs as inputs
from . import learning as learning
from . import sampling as sampling
from . import surrogate as surrogate
from ._problem import Conditional as Conditional
from ._problem import Problem as Problem
from ._questions import probability as probability
from ._questions import quantile as quantile
from ._replicate import replicate as replicate
from ._result import ConvergenceWarning as ConvergenceWarning
from ._result import Result as Result
from ._status import Status as Status
from .methods._active_kriging import ActiveKriging as ActiveKriging
from .methods._ak_mcs import AKMCS as AKMCS
from .methods._eak_mcs import EAKMCS as EAKMCS
from .methods._form import FORM as FORM
from .methods._importance import ImportanceSampling as ImportanceSampling
from .methods._importance import MonteCarlo as MonteCarlo
from .methods._qeak_mcs import QeAKMCS as QeAKMCS
from .methods._sorm import SORM as SORM
from .methods._subset import SubsetSimulation as SubsetSimulation

__version__: str
