"""What every chart and page shares: the style, the base template, and drawing images."""
