"""The Lucid SDKs, and what their cameras share."""
