"""Share mathematics on arrays. Nothing here knows pandas or Pyomo."""
