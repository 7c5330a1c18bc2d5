"""The page that shows a part or a solution in a browser."""
