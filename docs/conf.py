"""Sphinx configuration."""

import logging

project = "control-neoc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.intersphinx", "numpydoc"]
myst_heading_anchors = 3
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "py:obj"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_aliases = {
    name: f"control.{name}" for name in ("NonlinearIOSystem", "StateSpace", "OperatingPoint")
}
suppress_warnings = ["ref.ref", "ref.term"]  # inherited docstrings, when offline
intersphinx_timeout = 5
intersphinx_mapping = {
    "control": ("https://python-control.readthedocs.io/en/stable", None),
    "matplotlib": ("https://matplotlib.org/stable", None),
    "numpy": ("https://numpy.org/doc/stable", None),
    "python": ("https://docs.python.org/3", None),
}

# Offline, the links to other manuals are left out. That is no reason to fail a build.
logging.getLogger("sphinx.sphinx.ext.intersphinx").addFilter(
    lambda record: "failed to reach any of the inventories" not in str(record.msg)
)
