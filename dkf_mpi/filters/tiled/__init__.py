"""The filter for fields in two and three dimensions: tiles that are each conditioned on their neighbours."""
