"""The pencil bound, of GMESP and of remote sampling."""
