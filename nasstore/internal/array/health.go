package array

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// Health is the state of an array.
type Health struct {
	Replicas int            `json:"replicas"`
	Members  []MemberHealth `json:"members"`
}

// MemberHealth is the state of one member.
type MemberHealth struct {
	ID      string `json:"id"`
	Path    string `json:"path,omitempty"` // if it was never found, that of a directory with no member
	OK      bool   `json:"ok"`
	Problem string `json:"problem,omitempty"`
	Total   int64  `json:"total_bytes"`
	Free    int64  `json:"free_bytes"`
}

// Degraded reports whether any member has a problem.
func (h Health) Degraded() bool {
	return slices.ContainsFunc(h.Members, func(m MemberHealth) bool { return !m.OK })
}

// rediscover surveys the mounts, and admits the members that it finds.
func (a *roster) rediscover(ctx context.Context, urgent bool) ([]survey, []error) {
	surveys, errs := a.surveyAll(ctx)
	for i, mount := range a.mounts {
		if errs[i] == nil {
			errs[i] = a.admit(mount, surveys[i], urgent)
		}
		if m := a.memberAt(mount); m != nil && errs[i] != nil {
			a.observe(ctx, m, errors.New(errs[i].Error()))
		}
	}
	return surveys, errs
}

// Health examines every member now.
func (a *Array) Health(ctx context.Context) Health {
	_, errs := a.rediscover(ctx, false)
	h := Health{Replicas: a.layout.replicas, Members: make([]MemberHealth, len(a.members))}
	inParallel(a.members, func(i int, m *member) error {
		h.Members[i] = m.health(ctx)
		return nil
	})
	for i, mount := range a.mounts {
		lost := slices.IndexFunc(h.Members, func(m MemberHealth) bool { return m.Path == "" })
		if lost >= 0 && errs[i] != nil && a.memberAt(mount) == nil {
			h.Members[lost].Path, h.Members[lost].Problem = mount.Path, errs[i].Error()
		}
	}
	return h
}

func (m *member) health(ctx context.Context) MemberHealth {
	err := m.trouble()
	h := MemberHealth{ID: fmt.Sprintf("%016x", m.id)}
	l := m.link.Load()
	if l != nil {
		h.Path = l.mount.Path
	}
	if err == nil {
		space, failure := l.Space(ctx)
		if h.Total, h.Free, err = space.Total, space.Free, failure; err == nil && l.filling.Load() {
			err = errors.New("it is new and may lack replicas; run 'hdfslun check --repair'")
		}
	}
	if h.OK = err == nil; err != nil {
		h.Problem = err.Error()
	}
	return h
}
