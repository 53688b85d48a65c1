"""One file a method. The methods are exported from `jaxrare` itself."""
