"""The methods behind `sensitivities`, each giving the derivatives of M objectives."""
