"""The paper's robustness bounds and numerical studies, and marginal costs."""
