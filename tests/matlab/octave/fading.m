function H = fading(varargin)
% Rayleigh fading of the given size.
H = complex(randn(varargin{:}), randn(varargin{:})) / sqrt(2);
end
