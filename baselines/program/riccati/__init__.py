"""An interior-point solver whose iterations take time linear in the horizon."""
