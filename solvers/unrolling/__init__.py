"""Derivatives of a run of optimiser steps, forwards and backwards."""
