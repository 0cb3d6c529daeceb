from ._geometry.coordinates import from_lonlat as from_lonlat
from ._geometry.coordinates import to_lonlat as to_lonlat
from ._readers.pairs import Pairs as Pairs
from ._readers.pairs import read_hurdat2 as read_hurdat2
from ._readers.pairs import read_pairs as read_pairs

__version__: str
from ._model.logdensity import LogDensity as LogDensity
from ._model.logdensity import build_logdensity as build_logdensity
from ._model.params import Params as Params
from ._model.prior import Prior as Prior
from ._model.simulation import sample_prior as sample_prior
from ._transport.cost import assign_cells as assign_cells
from ._transport.sinkhorn import Transport as Transport
from ._transport.sinkhorn import sinkhorn as sinkhorn
from ._workflow.simulate import Simulation as Simulation
from ._workflow.simulate import simulate as simulate
