"""Methods that rest on a design point: FORM and SORM."""
