"""Pictures of ensembles and analyses. Only this package imports matplotlib."""
