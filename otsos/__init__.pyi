from ._geometry.coordinates import from_lonlat as from_lonlat
from ._geometry.coordinates import to_lonlat as to_lonlat
from ._readers.pairs import Pairs as Pairs
from ._readers.pairs import read_hurdat2 as read_hurdat2
from ._readers.pairs import read_pairs as read_pairs

__version__: str
