"""The ways to turn a weak form on a solid into a finite system, without a mesh."""
