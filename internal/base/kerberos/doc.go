// Package kerberos gets tickets from a keytab or a ticket cache, keeps them fresh, and proves them by SASL GSSAPI.
//
// Hadoop checks a ticket only when a connection opens. A Login from a keytab therefore just logs in again when its
// ticket has run out. One from a ticket cache renews the ticket in memory for as long as the KDC allows, and takes
// up whatever kinit has put into the file since.
package kerberos
