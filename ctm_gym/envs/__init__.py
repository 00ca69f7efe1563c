"""The single and vector Gymnasium environments.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .base import BatchView, refuse_options, task_of

__all__ = ["BatchView", "refuse_options", "task_of"]
