"""The dataset index, tables, images, surfaces, derivatives and saved models."""
