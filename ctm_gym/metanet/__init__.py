"""METANET, a second-order model, which can move the traffic in place of ours."""
