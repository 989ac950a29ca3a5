"""The labelled result of a fit."""
