"""What lies below this package, and is exported by it too."""

from torch_gaussadv.data.episodes import Episodes as Episodes
from torch_gaussadv.data.groups import Groups as Groups
from torch_gaussadv.effects.fitting.across import cross_estimate as cross_estimate
from torch_gaussadv.effects.fitting.run import calibrate as calibrate
from torch_gaussadv.tables import ReadOptions as ReadOptions
from torch_gaussadv.tables import Table as Table
from torch_gaussadv.tables import load_groups as load_groups
from torch_gaussadv.tables import read_table as read_table
