"""What lies below this package, and is exported by it too."""

from torch_gaussadv.data.episodes import Episodes as Episodes
from torch_gaussadv.data.groups import Groups as Groups
