"""The stages that every entry point goes through: planning, estimation and inference."""
