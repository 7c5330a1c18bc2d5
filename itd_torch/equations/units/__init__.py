"""Data that carry their units, such as "10 W/(m^2 K)", and their conversion to a part's own."""
