from ._geometry.coordinates import from_lonlat as from_lonlat
from ._geometry.coordinates import to_lonlat as to_lonlat

__version__: str
