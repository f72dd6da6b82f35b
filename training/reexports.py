"""What lies below this package, and is exported by it too."""

from torch_gaussadv.data.episodes import Episodes as Episodes
from torch_gaussadv.data.groups import Groups as Groups
from torch_gaussadv.effects.fitting.across import cross_estimate as cross_estimate
from torch_gaussadv.effects.fitting.run import calibrate as calibrate
