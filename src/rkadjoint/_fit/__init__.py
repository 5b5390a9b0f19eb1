"""Fitting a model to data. It uses only the public interface of rkadjoint."""
