from .covariance import AdvisedCovariance
