"""The verbs that attach a choice, a fit or a graph to a Dataset."""
