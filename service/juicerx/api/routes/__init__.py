"""Thin routes: read the request, make one call, write the reply."""
