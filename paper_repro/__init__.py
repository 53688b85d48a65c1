"""The papers' tables and figures. See README.md in this folder."""
