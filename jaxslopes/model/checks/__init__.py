"""`Model.check`: tests of whether the responses look like draws from the fit."""
