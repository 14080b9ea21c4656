"""The Earth of WGS 84, and the Doppler shift of a low orbit."""

EQUATOR_RADIUS_M = 6_378_137.0
POLAR_RADIUS_M = 6_356_752.314245
MEAN_RADIUS_M = 6_371_000.0
EARTH_GM_KM3_S2 = 398_600.4418
EARTH_SPIN_RAD_S = 7.292115e-5

PPM_PER_KM_S = 1e6 / 299_792.458  # first-order Doppler shift: the range rate over the speed of light
DOPPLER_SWING = 5e-5  # of the carrier, from 7.5 km/s towards the station to as much away
