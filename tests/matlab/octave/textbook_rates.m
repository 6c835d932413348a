function rates = textbook_rates(H, W, noise, groups)
% The rates [1, K] of one network, from H [N, M, I, K] and W [D, M, I, K].
% The APs that have the same number in groups add in amplitude.
[N, ~, I, K] = size(H);
if nargin < 4
    groups = 1:I;
end
noise = noise(:) .* ones(K, 1);
rates = zeros(1, K);
for k = 1:K
    own = zeros(N);
    rest = noise(k) * eye(N);
    for l = 1:K
        for group = unique(groups(:).')
            S = 0;
            for i = find(groups(:).' == group)
                S = S + H(:, :, i, k) * W(:, :, i, l).';
            end
            own = own + (l == k) * (S * S');
            rest = rest + (l ~= k) * (S * S');
        end
    end
    rates(k) = real(log2(det(own + rest) / det(rest)));
end
end
