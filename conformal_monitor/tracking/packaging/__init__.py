"""Making a model of the ``conformal_monitor`` flavor."""
