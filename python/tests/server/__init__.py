"""Tests of `cosmos-sql serve`, through real clients."""
