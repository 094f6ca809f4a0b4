"""Covers the box with patches where one space would be too large, or its bound less sharp.

A *patch* is a cell of the box with spaces of its own, grown from its own factorisations.

- `patch`: when to cut, and how one patch gets its spaces and its charts.
- `covering`: works through the cells, shares them out among the ranks, and joins the results.
- `merged_basis`: merges the bases of all patches into one.
"""
