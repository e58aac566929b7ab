"""Stored runs into charts and a page. Only this package imports Altair."""
