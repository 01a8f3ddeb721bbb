"""Text, JSON, HTML and plots of a result. The plots are in ``mixedac_pl.report.plots``."""
