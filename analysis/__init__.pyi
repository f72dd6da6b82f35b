from .call import estimate_groups as estimate_groups
from .result import GroupEstimates as GroupEstimates
