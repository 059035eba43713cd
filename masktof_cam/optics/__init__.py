"""Values and geometry: lenses, rays, masks, poses and registrations."""
