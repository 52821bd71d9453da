"""Arnoldi sampling and the Stochastic Arnoldi's Method."""
