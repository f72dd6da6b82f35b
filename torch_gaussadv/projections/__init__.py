"""The paper's two convex programs: the ℓ1 ball and the SDP."""
