"""The joint distribution of the risk factors: marginals, copulas, and their fitting."""
