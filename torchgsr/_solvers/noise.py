def estimate_noise(image, white=False): raise NotImplementedError
